epochs: 30
batches: 100  # per epoch
batch_size: 256
learning_rate: 0.01
weight_decay: 0.0  # times the sum of the squared weights
instability_penalty: 0.0
width_penalty: 0.0
devices: 1  # more than one trains under DDP, in that many CPU processes
cache: outputs/cache  # finished networks, and checkpoints of unfinished ones

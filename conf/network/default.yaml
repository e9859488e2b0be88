hidden: [50]
# relu | tanh | sigmoid | softplus | elu | silu | gelu | sin | cos. null is relu, with a warning if
# path is a state dict. That also takes others, such as leaky_relu:0.2, or a list like [tanh,elu].
activation: null
residual: false  # true is a first layer, and then a residual block for each entry of hidden
path: null  # an ONNX file or a state dict (.pt, .safetensors) for the plant's f, in place of training
predicts: residual  # what that file gives: residual (f) | next (x⁺) | increment (x⁺ − x)
prune: true  # remove the neurons that training left dead on the whole box

hidden: [50]
activation: relu  # relu | tanh | sigmoid | softplus | elu | silu | gelu | sin | cos
residual: false  # true is a first layer, and then a residual block for each entry of hidden
path: null  # an ONNX file or a state dict for the plant's f, in place of training
predicts: residual  # what that file gives: residual (f) | next (x⁺) | increment (x⁺ − x)
prune: true  # remove the neurons that training left dead on the whole box

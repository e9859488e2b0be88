"""Import an `nn.Module` by tracing it, or a `torch.export` program."""

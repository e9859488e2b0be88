"""Turn a network from any source into a `Chain`.

An import has two halves. `pytorch/` and `onnx/` each read one kind of source, and `recording`
writes what they find as a neutral `graph`. Then `operations` and `folding` turn that graph into a
chain. `scikit` and `state_dict` read layers that need no graph.
"""

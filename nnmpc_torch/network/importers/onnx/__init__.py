"""Import an ONNX file. Only this folder needs the `onnx` package."""

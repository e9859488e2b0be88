"""What compiled code is built from: the decorators, structs, and small dense loops."""

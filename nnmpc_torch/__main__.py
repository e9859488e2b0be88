"""`python -m nnmpc_torch` is `nnmpc`."""

from nnmpc_torch.app.cli import main

if __name__ == "__main__":
    main()

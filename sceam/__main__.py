"""`python -m sceam` is the `sceam` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())

"""`python -m jaxph`, for where the `jaxph` script is not on the path."""

from jaxph._cli import main

if __name__ == "__main__":
    main()

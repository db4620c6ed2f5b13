"""`python -m gridse`"""

from gridse.cli.app import main

if __name__ == "__main__":
    main()

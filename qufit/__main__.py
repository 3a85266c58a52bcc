"""`python -m qufit`, `qufit` and `psrqufit`."""

from qufit.threads import single_threaded


def main() -> None:
    with single_threaded():
        from qufit.cli import run

        run()


if __name__ == "__main__":
    main()

from drivers.conftest import no_pauses

__all__ = ["no_pauses"]

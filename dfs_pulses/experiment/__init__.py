"""A config made concrete. Nothing here touches a file or an instrument."""

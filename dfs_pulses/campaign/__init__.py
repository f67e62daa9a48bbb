"""Plans in lab terms, the run loop and the campaign file."""

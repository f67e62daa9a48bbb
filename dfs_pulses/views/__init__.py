"""What users get back: `Plan`, `Result` and `Study`, and the tables that show them."""

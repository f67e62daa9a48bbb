"""A lab's text tables: their encodings and headings, and the positions, shots and times in them."""

"""The problem classes. Stating one calls its functions once, so mistakes show at once."""

"""What the board says and is told: the console, recordings and inverter messages."""

"""Lab Streaming Layer: finding streams, reading them without falling behind, and sending them."""

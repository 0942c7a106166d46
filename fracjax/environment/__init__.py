"""What differs from one computer to the next: its cores and memory, its terminal, and the cost of imports."""

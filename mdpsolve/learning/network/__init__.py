"""`recommend`: a good policy for a network of any size."""

"""`correlation=`: a class a kind, which reads the rows' series and names the parameters."""

"""The compiled inner loops, and the arrays that they take."""

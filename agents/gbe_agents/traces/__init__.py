"""The rules that set lambda, and the trace recursion."""

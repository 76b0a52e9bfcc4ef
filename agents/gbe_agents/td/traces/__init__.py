"""The rules that set lambda, the steps that they work on, and the trace recursion. Every family uses it."""

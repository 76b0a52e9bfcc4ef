"""The paper: traces, LSTD, the gradient methods, the agent and the horde. It imports none of evaluation."""

"""
A second opinion on each decision, with a state that is rebuilt from the entries alone.

It shares the rules with the kernel, and none of the kernel's state. What it holds grows with the parties,
objects, mandates, sessions, escalations, delegations and tool calls, and not with the other entries.
"""

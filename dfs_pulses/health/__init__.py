"""Whether a result can be trusted. docs/trust.md lists the warnings, with their cures.

A test is a function of one `record`, which is the same for steady and for tracked campaigns. It
returns its findings, which are none if it has passed, or None if it does not apply. `assessment`
lists the tests and gives the verdict.
"""

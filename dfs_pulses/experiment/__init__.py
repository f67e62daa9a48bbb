"""A config made concrete. Nothing here touches a file or an instrument.

`design` chooses the runs and writes them down as `records`. An `Experiment` turns those into
schedules and the estimator's model, and `acquisition` draws and absorbs its shots.
"""

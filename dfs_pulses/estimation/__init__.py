"""From outcomes to estimates. docs/how-it-works.md defines the terms, docs/estimation.md the steps.

The `model` is a list of fringes. `readout` weighs each reading, `tally` sums the shots up, and
`fringes` fits each fringe by itself. For steady signals, `ladder` counts the turns and `fit` makes
amplitudes of the phases; `steady` runs these in rounds. For wandering signals, `tracking` takes
their place. Both tell `steering` what they need of the next shots.
"""

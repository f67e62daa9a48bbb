"""From outcomes to estimates. docs/how-it-works.md defines the terms, docs/estimation.md the steps.

`readout` weighs each reading, and `tally` sums the shots up. For steady signals, `phasors` finds
each fringe roughly, `ladder` counts its turns, `fit` refines the result, and `steering` chooses the
next shots; `steady` runs these in rounds. For wandering signals, `tracking` takes their place.
`health`, `drift` and `scatter` judge whether the result can be trusted.
"""

"""Any model in continuous time as ordinary differential equations, for equilibria and their roots.

The method is discontinuous Galerkin: ages, sizes and the past of each lag are cut at their
thresholds into elements with polynomial densities. Start with `dynamics`, which lays out the state,
and `rates`, which gives its change. `stage_elements` places a stage's elements, `elements` is the
method along one trait, and `chosen_durations` is the age axis of a stage that lasts a choice().
"""

"""How r and R0 change with every parameter, from one adjoint pass over a renewal network.

To first order either is a weighted sum of the rates, at the states that individuals pass through.
The weights come from the eigenvectors: `cells` gives them for plain stages and meshes, and `paths`
along a life history, with `trait_values` for the effect of growth. A parameter then costs only an
evaluation of the rates that read it, in `weighted_rates`. Start with `slopes`, which also builds
the network again for a parameter that moves a threshold, an arrival or the end of a stage.
"""

"""Growth and lifetimes of a rare population in continuous time, from the renewal equation.

The life cycle becomes a network of the states in which individuals enter stages. Start with
`networks`, which builds it. `solution`, `growth_rate`, `decline`, `lifetimes` and `maturity` answer
questions of one network, and `ladder` compares several resolutions for a limit and its error.
`profiles` and `cohort` give curves. `fading` decides whether there is an age at maturity at all.
`sensitivity` gives the derivatives by parameters.
"""

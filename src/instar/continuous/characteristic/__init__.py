"""The characteristic equation of an equilibrium in continuous time, without a mesh.

Individuals interact only through a few numbers: variables, lags, sums over stages, and flows of
entrants. A disturbance exp(root t) in those changes each life, and the lives change the sums. It
sustains itself where a small matrix is singular. Lives are followed by age, so it does no harm that
sizes pile up where growth stalls.

Start with `equation`. `feedbacks` names the numbers, `stage_rates` differentiates a stage's rates,
`life_path` follows an entrant, `panels` resolves the smooth stretches of that path, and `response`
gives the effect of a disturbance on it.
"""

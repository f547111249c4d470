"""Delay equations, for models in which everyone in a stage has the same rates.

With recruitment R, per-capita loss D and duration tau, a stage's number N and the flow M of those
who finish it obey (Gurney, Nisbet and Lawton 1983, J. Anim. Ecol. 52: 479-495)

    dN/dt = R(t) - M(t) - D(t) N(t),      M(t) = R(t - tau) exp(-integral of D over the last tau).

If development has a varying speed, tau is the time in which its integral reaches 1 (Nisbet and
Gurney 1983, Theor. Popul. Biol. 23: 114-135). We use the integral form, in which N is the sum of
past recruits times their survival, because the differential form never forgets an error. Steps are
taken by Radau IIA collocation (Hairer and Wanner 1996, Solving Ordinary Differential Equations II).

Start with `solver.py`. It takes R and D from `balance.py` and the stages' `compartments.py`, puts
them in the records of `workspace.py`, and calls the compiled loop in `marching.py`. For each step,
`collocation.py` finds `polynomials.py` that fit the `slopes.py`, with help from `newton.py`;
`accuracy.py` judges them; and `history.py` keeps them. `breaks.py` finds where steps must end,
with the orders from `smoothing.py`. `readout.py` gives the solution at the output times.
For actions the loop hands back where `stopping.py` says, and `pulses.py` changes its state.
"""

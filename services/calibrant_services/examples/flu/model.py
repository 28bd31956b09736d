"""Influenza in a boarding school: susceptible, infected, recovered."""

DAYS = 14
STEPS_A_DAY = 50


def simulate(params: dict[str, float], seed: int) -> dict[str, list[float]]:
    """The model has no chance in it, so it does not use `seed`."""
    beta, gamma, pupils = params["beta"], params["gamma"], params["pupils"]

    def rates(well: float, sick: float) -> tuple[float, float]:
        infections = beta * well * sick / pupils
        return -infections, infections - gamma * sick

    well, sick, step = pupils - 1, 1.0, 1 / STEPS_A_DAY
    in_bed = [sick]
    for _ in range(DAYS):
        for _ in range(STEPS_A_DAY):  # fourth-order Runge-Kutta
            a = rates(well, sick)
            b = rates(well + step / 2 * a[0], sick + step / 2 * a[1])
            c = rates(well + step / 2 * b[0], sick + step / 2 * b[1])
            d = rates(well + step * c[0], sick + step * c[1])
            well += step / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0])
            sick += step / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1])
        in_bed.append(sick)
    return {"day": list(range(DAYS + 1)), "in_bed": in_bed}

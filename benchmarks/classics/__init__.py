"""Classic nonlinear control problems, each with seeded random starts and parameter values.

They are stated as they usually are, with no guess and no scaling that favours any solver. A smaller
batch is the first instances of a larger one.
"""

from collections.abc import Callable

from benchmarks.classics import driving, flight, kinked, mechanisms, processes
from benchmarks.problems import Benchmark

CLASSICS: dict[str, Callable[..., Benchmark]] = {
    problem.__name__: problem
    for problem in (
        mechanisms.cart_pole_swing_up,
        mechanisms.pendulum_swing_up,
        mechanisms.acrobot,
        mechanisms.robot_arm,
        flight.planar_quadrotor,
        flight.quadrotor,
        flight.goddard_rocket,
        flight.rocket_landing,
        driving.obstacles,
        driving.parking,
        driving.minimum_time,
        driving.soft_lane,
        processes.stirred_tank,
        processes.economic_reactor,
        processes.fishing,
        processes.stiff_kinetics,
    )
}

KINKED: dict[str, Callable[..., Benchmark]] = {
    problem.__name__: problem
    for problem in (
        kinked.rendezvous,
        kinked.l1_tracking,
        kinked.heating,
        kinked.saturated_pendulum,
        kinked.battery,
        kinked.wheel_speeds,
        kinked.worst_tank,
    )
}

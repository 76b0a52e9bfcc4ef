"""The experiments of Yu, Mahmood and Sutton (2018), section 4. Each module also runs alone."""

EXPERIMENTS = (
    "toy_traces",
    "toy_ergodicity",
    "toy_lstd",
    "car_problem",
    "car_first",
    "car_second",
    "car_third",
    "car_seeds",
    "gradient_steps",
    "auto_bound",
)

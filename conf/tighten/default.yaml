method: lp  # interval | crown | lp | mip
time_limit: 30.0  # seconds

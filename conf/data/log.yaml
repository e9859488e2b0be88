# @package _global_
defaults:
  - override /plant: none

data:
  source: log
  path: ???  # a file, or a list of files that are separate experiments
  inputs: ???  # columns, by name or by index from 0
  outputs: ???
  exogenous: null  # columns that are measured but not chosen, such as the weather
  test_path: null  # with neither this nor test columns, the last part in time is the test
  test_inputs: null
  test_outputs: null
  test_exogenous: null
  test_fraction: 0.2
  validation_fraction: 0.0  # 0 trains on all the rest, and validates on other windows of it
  time: auto  # a column; auto takes one named like time; null ignores time
  sample_time: null  # seconds to resample to; null is the log's own
  max_gap: 1.5  # the longest time step, in usual steps
  output_lags: 4
  input_lags: 4
  window: 128  # steps of each prediction in training
  saturation: true  # build in a level that an output runs into and sticks at
  output_bounds: null  # {lower: [...], upper: [...]}; null is the data's range
  input_bounds: null
  # Needed only where a file is ambiguous.
  encoding: null
  delimiter: null
  decimal: null
  header: null
  time_format: null
  time_unit: null
  variable: null
network:
  hidden: [32]
train:
  epochs: 15
  batch_size: 32
  weight_decay: 1.0e-3

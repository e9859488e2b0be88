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
  validation_fraction: 0.0  # rows that only judge; 0 holds some out to choose, and then fits all
  time: auto  # a column; auto finds it by its name or content; null ignores time
  sample_time: null  # seconds to resample to; null is the log's own
  max_gap: 1.5  # the longest time step, in usual steps; a longer one splits the log
  sentinels: auto  # numbers that stand for no reading, such as [-9999]; null takes all as real
  output_lags: auto  # auto, here and below, is chosen on held-out training rows
  input_lags: auto  # samples before the one that acts first
  dead_time: auto  # samples, for each input; with a number for input_lags, auto is none
  window: auto  # steps of each prediction in training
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
  sheet: null
  test_sheet: null
network:
  hidden: [24]
train:
  epochs: 15
  batch_size: 32
  weight_decay: auto

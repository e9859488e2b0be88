source: samples  # transitions drawn evenly from the plant's boxes
samples: 20000

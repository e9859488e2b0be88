source: samples  # transitions drawn evenly from the plant's boxes

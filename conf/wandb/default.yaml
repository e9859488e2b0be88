mode: offline  # offline | online | disabled
project: nnmpc
entity: null
name: null
group: null  # a sweep's jobs share one that is named after its folder
tags: []

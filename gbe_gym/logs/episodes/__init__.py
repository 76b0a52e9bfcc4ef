"""Working out a log's episodes from all the evidence in it.

`order` and `endings` settle the log's `conventions` from its first rows, with the measures in `evidence`. `ordering`
and `marking` then apply them to the stream. `chains` finds the files that episodes run across.
"""

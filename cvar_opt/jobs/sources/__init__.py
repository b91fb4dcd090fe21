"""Where a job's scenarios come from: a model that draws them, or a file. Both answer the questions of `Source`."""

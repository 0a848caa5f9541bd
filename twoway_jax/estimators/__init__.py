"""One method a file, each a `Method` record, and the steps that they share."""

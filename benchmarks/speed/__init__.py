"""Times and memory. These figures run one at a time, and need an idle machine."""

# Settings of the Dagster instance. `tafelwerk run` and `tafelwerk ui` copy them to warehouse/dagster/,
# where the history of runs is kept.

telemetry:
  enabled: false

# The welcome dialogue, which covers the UI.
nux:
  enabled: false

# Runs take turns by the warehouse's file lock. A place in Dagster's queue would stay taken after a crash.
run_coordinator:
  module: dagster.core.run_coordinator
  class: DefaultRunCoordinator

retention:
  sensor:
    purge_after_days:
      skipped: 1

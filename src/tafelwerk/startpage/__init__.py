"""The start page of `tafelwerk ui`: each study's status, reports and downloads. It only reads, and knows no Dagster."""

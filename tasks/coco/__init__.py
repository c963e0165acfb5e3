"""The `coco` task: object detection on data in COCO's format."""

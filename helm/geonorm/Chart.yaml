apiVersion: v2
name: geonorm
description: A Dask cluster for geonorm-dask, and a campaign that runs on it
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.27.0-0"

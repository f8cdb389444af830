---
name: System tests on real k3s and RKE2

"on":
  workflow_dispatch:
  schedule:
    - cron: "0 4 * * 1"

permissions:
  contents: read

jobs:
  system:
    runs-on: ubuntu-24.04
    timeout-minutes: 300
    strategy:
      fail-fast: false
      matrix:
        # The first release that rotates, the first in today's dialect, the first that normalizes the new token,
        # and the newest line.
        release:
          - v1.28.3+k3s2
          - v1.30.2+k3s2
          - v1.34.2+k3s1
          - v1.36.3+k3s1
          - v1.28.3+rke2r2
          - v1.36.3+rke2r1
    env:
      GH_TOKEN: ${{ github.token }}
      VERSION: ${{ matrix.release }}
    steps:
      - uses: actions/checkout@v4
      - name: Download k3s and its images, and check them
        if: contains(matrix.release, 'k3s')
        working-directory: ${{ runner.temp }}
        run: |
          gh release download "$VERSION" --repo k3s-io/k3s --pattern sha256sum-amd64.txt \
            --pattern k3s --pattern k3s-airgap-images-amd64.tar.zst
          sha256sum --check --ignore-missing sha256sum-amd64.txt
          mkdir images release
          mv k3s-airgap-images-amd64.tar.zst images
          install -D k3s release/bin/k3s
          echo "BINARY=K3S_BINARY=$PWD/release/bin/k3s" >> "$GITHUB_ENV"
      - name: Download RKE2 and its images, and check them
        if: contains(matrix.release, 'rke2')
        working-directory: ${{ runner.temp }}
        run: |
          gh release download "$VERSION" --repo rancher/rke2 --pattern sha256sum-amd64.txt \
            --pattern rke2.linux-amd64.tar.gz --pattern rke2-images.linux-amd64.tar.zst
          sha256sum --check --ignore-missing sha256sum-amd64.txt
          mkdir images release
          mv rke2-images.linux-amd64.tar.zst images
          tar --extract --file rke2.linux-amd64.tar.gz --directory release
          echo "BINARY=RKE2_BINARY=$PWD/release/bin/rke2" >> "$GITHUB_ENV"
      - name: Add the workload's image
        run: |
          docker pull python:3-alpine
          docker save --output "$RUNNER_TEMP/images/python.tar" python:3-alpine
      - name: Run the scenarios
        run: |
          sudo apt-get update
          sudo apt-get install -y debootstrap systemd-container nftables python3-venv
          sudo make real "$BINARY" IMAGES="$RUNNER_TEMP/images" ARGS="tests/system tests/lab"

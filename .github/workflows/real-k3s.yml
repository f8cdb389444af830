---
name: System tests on real k3s

"on":
  workflow_dispatch:
  schedule:
    - cron: "0 4 * * 1"

permissions:
  contents: read

jobs:
  system:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        # The first release that rotates, the first in today's dialect, the first that normalizes the new token,
        # and the newest line.
        k3s: [v1.28.3+k3s2, v1.30.2+k3s2, v1.34.2+k3s1, v1.36.3+k3s1]
    steps:
      - uses: actions/checkout@v4
      - name: Download k3s and check it
        env:
          GH_TOKEN: ${{ github.token }}
          VERSION: ${{ matrix.k3s }}
        working-directory: ${{ runner.temp }}
        run: |
          gh release download "$VERSION" --repo k3s-io/k3s --pattern k3s --pattern sha256sum-amd64.txt
          sha256sum --check --ignore-missing sha256sum-amd64.txt
      - name: Run the scenarios
        run: |
          sudo apt-get update
          sudo apt-get install -y debootstrap systemd-container nftables python3-venv
          sudo make real K3S_BINARY="$RUNNER_TEMP/k3s" ARGS="tests/system tests/lab"

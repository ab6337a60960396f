name: release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  version:
    runs-on: ubuntu-latest
    timeout-minutes: 5
    steps:
      - uses: actions/checkout@v4
      - run: packaging/check-tag "$GITHUB_REF_NAME"

  test:
    needs: version
    uses: ./.github/workflows/test.yml

  static:
    needs: version
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: rustup target add x86_64-unknown-linux-musl aarch64-unknown-linux-musl armv7-unknown-linux-musleabihf
      - run: |
          python3 -m venv "$RUNNER_TEMP/zig"
          "$RUNNER_TEMP/zig/bin/pip" install cargo-zigbuild==0.24.1 ziglang==0.17.1
          echo "$RUNNER_TEMP/zig/bin" >>"$GITHUB_PATH"
      - run: sudo apt-get update && sudo apt-get install -y qemu-user
      - run: scripts/test-static
      - uses: actions/upload-artifact@v4
        with:
          name: static
          path: target/static/ringperf-*

  deb:
    needs: version
    strategy:
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.os }}
    # The package needs the C library that it was built with, so that is an older one than the runner's.
    container: ubuntu:22.04
    timeout-minutes: 30
    steps:
      - name: Install the tools
        run: |
          apt-get update
          apt-get install -y --no-install-recommends ca-certificates curl dpkg-dev gcc git libc6-dev
          curl --proto '=https' --tlsv1.2 -sSf https://sh.rustup.rs | sh -s -- -y --profile minimal
          echo "$HOME/.cargo/bin" >>"$GITHUB_PATH"
      - uses: actions/checkout@v4
      - run: scripts/build-deb
      - uses: actions/upload-artifact@v4
        with:
          name: deb-${{ matrix.os }}
          path: target/deb/*.deb

  publish:
    needs: [test, static, deb]
    runs-on: ubuntu-latest
    timeout-minutes: 20
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          path: dist
          pattern: "{static,deb-*}"
          merge-multiple: true
      - uses: docker/setup-buildx-action@v3
      - name: Push the image
        run: |
          image="ghcr.io/${GITHUB_REPOSITORY,,}:${GITHUB_REF_NAME#v}"
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          docker buildx build --push --tag "$image" --platform linux/amd64,linux/arm64,linux/arm/v7 \
            --file packaging/Containerfile dist
      - name: Make the release
        run: |
          sed -i "s|image: .*|image: ghcr.io/${GITHUB_REPOSITORY,,}:${GITHUB_REF_NAME#v}|; /Put your registry/d" packaging/daemonset.yaml
          cp packaging/daemonset.yaml dist
          (cd dist && sha256sum -- * >../SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" --generate-notes dist/* SHA256SUMS

#!/bin/sh
# Install the QGIS of Debian's trixie-backports (3.44) in a folder, to test the plugin on it: tools/build_qgis.sh FOLDER
#
# It needs Debian, root and mmdebstrap, and takes 2 GB from the mirror that this system's apt uses. FOLDER/bin then
# has python3, qgis and qgis_process, which run inside FOLDER/root and see /tmp, this checkout and RBFPU_DATA.
set -eu

fail() { echo "$0: $1" >&2; exit 1; }
[ $# = 1 ] || fail "give the folder to install QGIS in"
[ "$(id -u)" = 0 ] || fail "run this as root, since QGIS runs in a chroot"
command -v mmdebstrap >/dev/null || fail "mmdebstrap is missing: apt-get install mmdebstrap"

checkout=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "$1/bin"
folder=$(cd "$1" && pwd)

if [ ! -e "$folder/installed" ]; then
    codename=$(. /etc/os-release && echo "$VERSION_CODENAME")
    mirror=$(apt-get indextargets --format '$(REPO_URI)' "Codename: $codename" 'Label: Debian' | sort -u | head -1)
    [ -n "$mirror" ] || fail "apt knows no Debian mirror: run apt-get update"
    [ ! -e "$folder/root" ] || fail "$folder/root is left from an unfinished installation: delete it"
    mmdebstrap --variant=apt --aptopt='APT::Default-Release "trixie-backports"' \
        --include=qgis,python3-qgis,python3-scipy,fonts-dejavu-core \
        trixie "$folder/root" "deb $mirror trixie main" "deb $mirror trixie-backports main"
    touch "$folder/installed"
fi

# The mounts are made in a namespace of their own, so they end with the program and the folder is safe to delete.
cat >"$folder/enter" <<END
#!/bin/sh
set -e
for shared in /proc /dev /tmp "$checkout" \${TMPDIR:+"\$TMPDIR"} \${RBFPU_DATA:+"\$RBFPU_DATA"}; do
    mkdir -p "$folder/root\$shared"
    mount --rbind "\$shared" "$folder/root\$shared"
done
exec /usr/sbin/chroot "$folder/root" /usr/bin/env --chdir="\$PWD" PATH=/usr/bin "\$@"
END
for name in python3 qgis.bin qgis_process.bin; do
    program=$name
    [ -e "$folder/root/usr/bin/$name" ] || [ -L "$folder/root/usr/bin/$name" ] || program=${name%.bin}
    printf '#!/bin/sh\nexec unshare --mount sh "%s/enter" %s "$@"\n' "$folder" "$program" >"$folder/bin/$name"
    chmod +x "$folder/bin/$name"
done

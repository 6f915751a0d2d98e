// Runs before npm packs the checkout or installs from it.
import './setup.js';
import { execSync } from 'node:child_process';
import { mkdirSync, realpathSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';

// To install globally from a git URL, npm runs a second npm in a temporary clone. That one inherits --global, and so
// replaces the package's folder with a link to the clone, which is then deleted. Put an empty folder back.
// Dependencies are bundled for the same reason: the first npm would be unpacking them there at that very moment.
// npm leaves a bundled package's peers out, so package.json names those of @peculiar/x509 itself.
const { _PACOTE_NO_PREPARE_: isGitInstall, npm_config_global, npm_config_install_links } = process.env;
if (isGitInstall && npm_config_global === 'true' && npm_config_install_links !== 'true') {
  const link = join(execSync('npm root --global', { encoding: 'utf8' }).trim(), 'winnow-proxy');
  if (realpathSync(link) === realpathSync('.')) {
    unlinkSync(link);
    mkdirSync(link);
  }
}

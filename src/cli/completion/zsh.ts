import { type CommandEntry, type FlagEntry, flatten } from '../catalog.ts';
import { flagsIn, type Offer, offerAfter, offerIn, quote } from './offers.ts';

/** With a blank action, zsh would not insert a flag in that place either. */
const ACTIONS = { files: '_files', folders: '_files -/', nothing: '()' };

const actionOf = (offer: Offer): string => (typeof offer === 'string' ? ACTIONS[offer] : `(${offer.join(' ')})`);
const escaped = (text: string): string => text.replace(/[\\[\]:]/g, '\\$&');
const functionOf = ({ path }: CommandEntry): string => `_${path.replaceAll(' ', '_')}`;

function specsOf(flag: FlagEntry): string[] {
  const value = flag.value ? `:${escaped(flag.value)}:${actionOf(offerAfter(flag))}` : '';
  const equals = (name: string): string => (value && name.length > 2 ? '=' : '');
  return flag.names.map((name) => `*${name}${equals(name)}[${escaped(flag.help)}]${value}`);
}

function definitionOf(command: CommandEntry): string {
  const { commands, arguments: named } = command;
  const words =
    commands.length > 0
      ? ['1: :->command', '*:: :->rest']
      : named.map(({ name, isRepeated }) => `${isRepeated ? '*' : ''}:${name}:${actionOf(offerIn(command))}`);
  const call = ['_arguments', ...[...flagsIn(command).flatMap(specsOf), ...words].map(quote)].join(' \\\n    ');
  if (commands.length === 0) return `${functionOf(command)}() {\n  ${call}\n}`;
  return `${functionOf(command)}() {
  local context state state_descr line
  local -A opt_args
  local -a below=(
${commands.map(({ name, summary }) => `    ${quote(`${name}:${summary}`)}`).join('\n')}
  )
  ${call} && return
  case $state in
    command) _describe command below ;;
    rest) (($+functions[${functionOf(command)}_$line[1]])) && ${functionOf(command)}_$line[1] ;;
  esac
}`;
}

/** Works as a file on the fpath, and when sourced. */
export function zshScript(root: CommandEntry): string {
  return `#compdef winnow
# Made by "winnow completion zsh".

${flatten(root).map(definitionOf).join('\n\n')}

if [[ $zsh_eval_context[-1] == loadautofunc ]]; then _winnow "$@"; else compdef _winnow winnow; fi
`;
}

import { type CommandEntry, flatten } from '../catalog.ts';
import { flagsIn, type Offer, offerAfter, offerIn, quote } from './offers.ts';

const wordOf = (offer: Offer): string => (typeof offer === 'string' ? `:${offer}` : quote(offer.join(' ')));

function casesOf(command: CommandEntry): string[] {
  const flags = flagsIn(command);
  const names = wordOf(flags.flatMap((flag) => flag.names));
  const pattern = (name: string): string => quote(`${command.path} ${name}`);
  return [
    `    ${quote(command.path)}) offer=${wordOf(offerIn(command))} flags=${names} ;;`,
    ...flags
      .filter(({ value }) => value)
      .map((flag) => `    ${flag.names.map(pattern).join('|')}) offer=${wordOf(offerAfter(flag))} flags= ;;`),
  ];
}

/** Needs nothing of the package bash-completion. */
export function bashScript(root: CommandEntry): string {
  return `# Made by "winnow completion bash".

# Knows each command, and each of its flags that takes a value.
_winnow_find() {
  case $1 in
${flatten(root).flatMap(casesOf).join('\n')}
    *) return 1 ;;
  esac
}

_winnow() {
  local at=winnow flag= offer flags word i
  for ((i = 1; i < COMP_CWORD; i++)); do
    word=\${COMP_WORDS[i]}
    # Bash makes three words of --flag=value.
    if [[ $flag ]]; then [[ $word == = ]] || flag=
    elif ! _winnow_find "$at $word"; then continue
    elif [[ $word == -* ]]; then flag=$word
    else at="$at $word"
    fi
  done
  _winnow_find "$at\${flag:+ $flag}"
  [[ $2 == -* ]] && offer=$flags
  COMPREPLY=()
  case $offer in
    :files) return ;;
    :folders) compopt -o dirnames 2>/dev/null ;;
    :nothing) ;;
    *) COMPREPLY=($(compgen -W "$offer" -- "$2")) ;;
  esac
  compopt +o default 2>/dev/null
  return 0
}

complete -o default -F _winnow winnow
`;
}

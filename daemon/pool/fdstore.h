/* Descriptors from and to the service manager. Without one, nothing comes and nothing is kept. */
#pragma once

/* Each is -1 if there is none. */
struct bp_inherited {
	int socket_fd;
	int region_fd;
	int data_fd; /* the huge-page file */
	int extension_fd; /* the extension of a memfd that cannot grow */
};

/* Sorts the descriptors of $LISTEN_FDS by what they are, whatever their names and order. */
int bp_fdstore_inherit(struct bp_inherited *inherited);

/* Puts a new region's files into the descriptor store. They must carry no lock. */
void bp_fdstore_save(int region_fd, int data_fd);

/* The same for an extension with a file of its own. */
void bp_fdstore_save_extension(int fd);
